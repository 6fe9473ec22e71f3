"""What a sweep has counted: its statistics, its record and folder, and the gains that follow from it."""
