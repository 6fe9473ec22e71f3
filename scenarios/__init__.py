"""The scenario files that ship with the package."""
