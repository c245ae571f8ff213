"""From a raw recording to spectra with a noise level for every bin."""
