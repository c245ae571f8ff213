# Made spiral.mdf, a simulated scan with the faults of a real scanner:
#   mpirecon simulate -c data-samples/spiral.yaml -o data-samples/spiral.mdf
particles:
  diameter: 21 nm
simulate:
  phantom: spiral
  tau: 2 us
  snr: 42 dB
  frames: 4
  background_frames: 6
  receive_chain: true
  feed_through: 100
  drift: 1e-4
  delay: 1.6 us
  phase: 90 deg
  gain: [1, 0.8]
