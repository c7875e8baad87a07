"""The errors that the command line prints as a message instead of a traceback."""


class AdaptkitError(Exception):
    """Work cannot go on, for a reason that the message gives in full."""


class InputError(AdaptkitError, ValueError):
    """A file or an argument is wrong. The message names the place, the cause and the cure."""


class MissingTranscriptError(InputError):
    """Some recordings have no text, and the work needs it."""


class TrainingError(AdaptkitError, RuntimeError):
    """Training broke down, and no model was written."""
