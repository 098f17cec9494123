"""Importing this module gives torchkn's stand-in for kenlm."""

import torchkn

torchkn.stand_in("kenlm")
