"""The report's plots. `choice` says which to draw, `canvas` renders one, and each other module draws one kind."""
