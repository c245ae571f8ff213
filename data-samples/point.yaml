# Made point.mdf, a simulated 2 mm sample with the particles and the scanner of spiral.mdf:
#   mpirecon simulate -c data-samples/point.yaml -o data-samples/point.mdf
particles:
  diameter: 21 nm
simulate:
  phantom: point
  sample_size: 2 mm
  sample_center: [6 mm, -4 mm]
  seed: 1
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
