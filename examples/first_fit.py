"""Draw the README's picture: Huber's fit and least squares on a line with five blunders."""

import numpy as np

import robustcvx as rc
from robustcvx.report import plot_fit

t = np.arange(40.0)
A = np.column_stack([np.ones(40), t])
y = 3 + 0.5 * t + np.sin(t**2) + 15 * (t % 9 == 1)

fit = rc.fit(A, y, rc.Huber(), names=["Intercept", "t"])
print(fit.x, fit.status, fit.outliers)

figure = plot_fit(fit, x=t)
(axes,) = figure.axes
axes.plot(t, rc.fit(A, y, rc.L2()).predict(A), "--", color="0.4", label="least squares")
axes.legend(frameon=False, loc="lower right", ncols=2)
figure.set_size_inches(7, 3.2)
figure.savefig("first-fit.png", dpi=100)
