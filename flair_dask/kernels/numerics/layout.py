"""Where the parts of θ_j = (β_j, λ_j) lie. A design row a_i = (x_i, η_i) has the same order."""

from dataclasses import dataclass

import numpy as np

from flair_dask.kernels.numerics import packed


@dataclass(frozen=True)
class Layout:
    """`q` design columns, the intercept first, and then `k` factors."""

    q: int
    k: int

    @property
    def d(self) -> int:
        return self.q + self.k

    @property
    def fixed(self) -> slice:
        """β within θ, and x within a."""
        return slice(0, self.q)

    @property
    def latent(self) -> slice:
        """λ within θ, and η within a."""
        return slice(self.q, self.d)

    @property
    def entries(self) -> int:
        """The length of a packed (d, d) matrix."""
        return packed.size(self.d)

    @property
    def fixed_entries(self) -> slice:
        """The packed block of β with β."""
        return slice(0, packed.size(self.q))

    @property
    def latent_rows(self) -> slice:
        """The packed rows of λ: its covariances with β and with itself."""
        return slice(packed.size(self.q), self.entries)

    @property
    def latent_entries(self) -> np.ndarray:
        """The packed block of λ with λ."""
        return packed.trailing(self.d, self.q)
