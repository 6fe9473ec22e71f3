"""Reading channels from files, without TensorFlow. Nothing in a file is ever executed.

A file gives the channel that its author meant, or a `ValueError` that names the place and the fix. Each
format's module yields `Columns`, and `quantities` turns those into a `ChannelFile`.
"""
