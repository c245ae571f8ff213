# MPIReco.jl's customary reconstruction, to set beside ours. Use it with --system-matrix.
# The image is on the calibration's grid. nu0 is the relative λ, and iterations counts the sweeps.
preprocess:
  channels: all
deconvolve:
  solver: kaczmarz
