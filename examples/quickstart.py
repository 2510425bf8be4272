"""Does public capital raise output? A space-time model of 48 US states, 1970 to 1986."""

import stwmpanel as stp

data, W = stp.datasets.munnell()
res = stp.sar(
    "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
    data,
    W,
    unit="state",
    time="year",
    time_weights="moran",
    effects="unit",
).fit()
print(res.summary())
