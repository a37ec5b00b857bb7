"""CompressedScaffnew (Condat, Agarský and Richtárik, 2022). With s = n it is Scaffnew."""

from .tamuna import TAMUNA


class CompressedScaffnew(TAMUNA):
    """TAMUNA's round, with every node in the cohort."""

    name = "compressed-scaffnew"
    allows = TAMUNA.allows
    own_options = ("senders",)
