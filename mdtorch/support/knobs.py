import os

K = lambda name, default: type(default)(os.environ.get(name, default))
