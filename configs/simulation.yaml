# The paper's simulated experiment, by its three-stage method. Needs no download.
# It serves `simulate` too. A denoiser that ships with mpirecon stands in for DRUNet.
particles:
  diameter: 21 nm
  saturation_magnetization: 4.74e5
  temperature: 293
grid:
  size: [50, 50]
simulate:
  phantom: glyph
  glyph: F
  tau: 5e-6
  snr: 40 dB
preprocess:
  delay: 0
  phase: 0
  gain: 1
adapt:
  tau: 5e-6
  method: recurrence
core:
  weighting: mask  # the paper's fit, as long as no bin is discarded
  regularizer_order: 2
  gamma: 7e-7
deconvolve:
  data_term: kernels
  denoiser: bundled
  positivity: false
  iterations: 10
  nu0: 1e-7
  cut_percent: 5
  padding_percent: 5
