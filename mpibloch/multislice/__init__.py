"""Waves through a specimen whose atoms each have their own depth, slice by slice:

    ψ ← P ⊗ (T ψ)

T is the transmission of one slice's atoms, and P the exact propagator to the next. Cowley and Moodie, Acta
Cryst. 10, 609 (1957). docs/multislice.md describes the method.
"""
