"""What users ask of a fit, at either level."""
