"""From a record of any size and timing to a few columns of Fourier bins."""
