"""Importance sampling: channels are drawn towards the events that cause errors, and weighted to undo that."""
