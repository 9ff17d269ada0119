"""The parts of the spectral back end, which takes proximal steps on dense matrices."""
