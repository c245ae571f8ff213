# A simulated scanner whose field-free line sweeps across itself and along z, at 12 angles.
# It serves `run` too.
particles:
  diameter: 21 nm
simulate:
  line: stepped
  angles: 12
  drive_amplitude: [18 mT, 18 mT, 9 mT]
  drive_divider: [102, 96]
  gradient: [1.5, 1.5, -3]
  phantom: vessels
  tau: 1 us
