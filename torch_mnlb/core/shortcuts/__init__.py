"""A whole `select` or `update` of a built-in agent, handed to a kernel or kept on a GPU.

One that raises `DeclinedError` has changed nothing, and the agent then takes its torch path.
They read `_modules` and `_buffers` directly, since `nn.Module.__getattr__` costs a microsecond.
"""
