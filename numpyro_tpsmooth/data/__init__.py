"""GPS tracks as steps and angles, and example data."""
