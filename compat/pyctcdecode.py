"""Importing this module gives torchkn's stand-in for pyctcdecode."""

import torchkn

torchkn.stand_in("pyctcdecode")
