"""Local exact diffusion: K times x −= αg + y, giving z. Then x = W_a z and y += (z − x)/K."""

from .proxskip import ProxSkip


class LED(ProxSkip):
    """ProxSkip's round, on every K-th step instead of on a coin."""

    name = "led"
    allows = ProxSkip.allows
    random_rounds = False
