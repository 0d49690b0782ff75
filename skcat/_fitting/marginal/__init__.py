"""The fitter for models of margins that have no joint part."""
