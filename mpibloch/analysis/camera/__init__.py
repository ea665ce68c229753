"""What a camera does to spectra: X-ray hits, hot and dead channels, saturation and a wrong dark reference.

flaws       what was mended, and the doubt that each repair leaves
smoothness  a stretch of a spectrum as a smooth curve with noise
trace       a spectrum with its gaps and steps, and their repair
search      finds the gaps and the steps
core_loss   tells the flaws of core losses from their lines, which all the spectra show
zero_loss   finds the zero-loss peak, and mends it by its shape
low_loss    mends the rest of a low loss, and its dark level
"""
