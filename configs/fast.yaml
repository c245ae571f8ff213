# A time series well over the scanner's rate: a few steps towards a positive image, and no denoiser.
preprocess:
  frames_per_image: 1
deconvolve:
  denoiser: none
  iterations: 3
