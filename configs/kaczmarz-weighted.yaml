# Kaczmarz with each row divided by its noise, and on real rows. Use it like kaczmarz.
deconvolve:
  solver: kaczmarz
  kaczmarz_weighting: noise
  kaczmarz_rows: real
  kaczmarz_min_frequency: 0
