"""What the rules and the pilot runs say about a model."""
