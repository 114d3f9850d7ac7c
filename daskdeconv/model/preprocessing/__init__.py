"""What may be done to spectra before the fit."""
