"""The advection-diffusion model, its flows, and the checks of its coefficients."""
