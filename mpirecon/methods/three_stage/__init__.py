"""The paper's method: relaxation adaption, the core stage and deconvolution."""
