"""A Griffe extension that puts training's options in the site's description of `train`."""

import griffe

from torchkn.api import train


class TrainingOptions(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        if func.path == "torchkn.api.train":
            func.docstring.value = griffe.Docstring(train.__doc__).value
