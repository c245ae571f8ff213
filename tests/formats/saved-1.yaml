# The receive chain as estimated from 'spiral.mdf'. Use it with -c.
particles:
  diameter: 2.1e-08
  saturation_magnetization: 474000.0
  temperature: 293.0
preprocess:
  delay: 1.5961231453830142e-06  # +- 5.3e-09
  phase: 1.5707963267948966  # +- 0.0036
  gain: [1.0, 0.7986758469170568]  # +- 0, 0.0014
  polarity: 1
adapt:
  # For this tracer in these surroundings only:
  # tau: 2.0052494979319533e-06  # +- 1e-08
