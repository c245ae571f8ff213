# A simulated scanner whose field-free line sweeps a plane at 36 angles. It serves `run` too.
particles:
  diameter: 21 nm
simulate:
  line: stepped
  drive_amplitude: [18 mT, 18 mT]
  gradient: [1.5, 1.5, -3]
  tau: 1 us
