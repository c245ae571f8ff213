# The paper's settings for its measured dot phantom. Needs the DRUNet weights.
# The paper's table gives no delay, phase or gains, so they are estimated from the scan.
particles:
  diameter: 21 nm
grid:
  size: [51, 45]
  fov: [34 mm, 30 mm]
preprocess:
  analog_transfer_function: true
  model_transfer_function: false
  high_pass_harmonic: 3
  snr_threshold: [1, 1]
adapt:
  tau: 1e-6
  method: recurrence
core:
  weighting: none
  regularizer_order: 2
  gamma: 1e-7
  solver: cg
  cg_max_iterations: 15000
  cg_tolerance: 1e-6
deconvolve:
  data_term: kernels
  denoiser: drunet
  positivity: false
  iterations: 10
  nu0: 1e-5
  cut_percent: 5
  padding_percent: 5
  solver: cg
  cg_max_iterations: 10000
  cg_tolerance: 1e-12
