# A tracer, as fitted by 'mpirecon calibrate'. Use it with --tracer.
format: 1
name: blood pool
kinds:
  - {share: 0.5, diameter: 16.000 nm, relaxation: debye, tau: 0.3 us}
  - {share: 0.25, diameter: 24.000 nm, relaxation: neel, anisotropy: 5400 J/m^3, exponent: 0.400}
  - {share: 0.125, diameter: 21.000 nm, relaxation: brown, tau: 5 us}
  - {share: 0.125, diameter: 20.000 nm, relaxation: neel, anisotropy: 2000 J/m^3, easy_axis: [0.6000, 0.8000, 0.0000]}
material:
  saturation_magnetization: 474 kA/m
  temperature: 293 K
chain:
  delay: 1.60000 us
  phase: -89.823 deg
  gain_x: 1
  gain_y: -0.8
scanner:
  name: lab
  drive_frequencies: [24.5 kHz, 26 kHz]
fit:
  misfit: 1.36  # the residual over the noise
  unexplained: 0.012  # share of the signal
  static_field: 7.2 mT  # at the sample
iron_factor: 2e-09  # mol(Fe)/L per image unit
preprocess:  # defaults for every scan that is given this file
  gradient_scale: [1.15, 1.15, 1.0]
  flip_axes: [x]
