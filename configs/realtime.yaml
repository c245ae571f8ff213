# A time series at the highest rate: each image is one linear map of its frame.
preprocess:
  frames_per_image: 1
deconvolve:
  denoiser: none
  positivity: false
  debias: true
