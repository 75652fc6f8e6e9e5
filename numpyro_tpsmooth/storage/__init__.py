"""Fits and checkpoints as files of plain data. docs/saving.md describes the format."""
