"""The files that users bring: text, tables and arrays. Nothing in a file is executed, and nothing loads TensorFlow.

A file gives what its author meant, or a `ValueError` that names the place and the fix.
"""
