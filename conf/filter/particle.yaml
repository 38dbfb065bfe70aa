# Particles for the observed variables, each with the Gaussian of the hidden ones. For small models.
name: particle
_target_: cgfilter.filters.particle.ParticleCGDA
particles: 1000
step: ${dt}
