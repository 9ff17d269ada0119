"""Check the multiview oracle's relaxation with SCS: on random instances, and where it fails."""

import numpy as np

import gaugeopt

rng, tight = np.random.default_rng(0), 0
for _ in range(8):
    A, B, c = rng.normal(size=(5, 3)), rng.normal(size=(5, 4)), rng.normal(size=5)
    dual, scs = (gaugeopt.multiview_qp(A, B, c, method=method) for method in ("dual", "scs"))
    print(
        f"value {dual.value:.6f}, bound {dual.bound:.6f}, SCS {scs.bound:.6f}, tight: {scs.tight}"
    )
    tight += scs.tight

angles = np.radians([0, 120, 240])
a, b, c = np.column_stack([np.cos(angles), np.sin(angles)])
found = gaugeopt.multiview_qp(a[:, None], b[:, None], c, method="scs")
print(f"120 degrees apart: value {found.value:.6f}, bound {found.bound:.6f}, tight: {found.tight}")
