# A tracer and its scanner, as fitted by 'mpirecon calibrate'. Use it with --tracer.
# From point.mdf.
# The sample was seen at (-4, 5, 0) mm.
# Against the header, the gradient is 9.9 % steeper along x.
# The receivers see each other: y couples 3.1 % into x, and x couples 2.9 % into y.
# The receive chain is 11.6 % (RMS) off its transfer function, beyond a delay of 0.07 µs and a phase of -8°.
# The tracer acts like 57% 20.0 nm Debye, 32% 20.0 nm Debye, 8% 20.0 nm Debye and 1 more.
# The physics leaves 0.0% of the signal unexplained, and its residual is 0.83 times the noise.
# One position cannot show how well others are predicted; nine are better.
format: 2
name: tracer-2
arrays:  # the chain's curve and the remainder; keep this file in the same folder
  file: tracer-2.arrays.h5
  checksum: '0a0da7b3ca9a6907'
kinds:  # they mimic the signal, and need not be the particles that a microscope shows
  - {share: 0.566299, diameter: 20 nm, relaxation: debye, tau: 1 us}
  - {share: 0.320068, diameter: 20 nm, relaxation: debye, tau: 0.5 us}
  - {share: 0.080686, diameter: 20 nm, relaxation: debye, tau: 0 us}
  - {share: 0.032947, diameter: 20 nm, relaxation: debye, tau: 11 us}
material:
  saturation_magnetization: 474 kA/m
  temperature: 293 K
chain:
  delay: 0.069846 us
  phase: -7.7779 deg
  gain_x: 1
  gain_y: 0.917371
  coupling: [1.0, 0.03089, 0.0, 0.02928, 1.0, 0.0, 0.0, 0.0, 1.0]
fields:  # how they differ from the header's, beyond preprocess.gradient_scale
  shear: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
  origin: [0.0, 0.0, 0.0]  # m
  drive_gain: [0.99931, 1.00069, 1.0]
  drive_phase: [-3.0e-05, 3.0e-05, 0.0]  # rad
scanner:
  name: simulated by mpirecon
  drive_frequencies: [59.5238 kHz, 69.4444 kHz]
fit:
  misfit: 0.834  # the residual over the noise
  unexplained: 0  # the share of the signal that is not predicted
  static_field: 6.654 mT  # at the samples
  thickness: [0.002, 0.002, 0.0]  # m
iron_factor: 0.022083  # mol(Fe)/L per image unit
preprocess:  # defaults for every scan that is given this file
  gradient_scale: [1.0994, 1.0, 1.0]
  flip_axes: []
