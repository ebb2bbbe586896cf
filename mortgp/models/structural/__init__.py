"""The default model, as a recipe on `mortgp.gp`."""
