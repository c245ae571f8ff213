# A stock tracer for simulations: cores of one size in a fluid, with Néel relaxation.
# Their easy axes align with the static field, so the signal is no convolution.
name: neel
kinds:
  - {diameter: 20 nm, relaxation: neel, anisotropy: 1200 J/m^3, exponent: 1.5}
