"""The ensemble on a table whose rows are in no order: encode it, call the model, explain it and save it."""
