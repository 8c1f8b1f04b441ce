"""The one exception by which the native back end declines a program."""


class Unsupported(NotImplementedError):
    """The program, or the machine, has something that the native back end cannot handle.

    The message is a noun phrase that names the obstacle, and completes "The native back end cannot compile ...".
    """
