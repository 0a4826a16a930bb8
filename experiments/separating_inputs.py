"""The smallest separating input for five models, exactly and by gradient."""

from common import publish

import zonojax as zj


def main() -> None:
    problem, rows = zj.load_study("five-models").scenarios[0].problem, []
    for order in (2, 1):
        exact, descended = (
            zj.separating_input(problem, order=order, solver=solver, first_output=False)
            for solver in ("exact", "gradient")
        )
        rows.append(
            {
                "Norm": order,
                "Exact": f"{exact.cost:.4f}",
                "Gradient": f"{descended.cost:.4f}",
                "Gap": f"{descended.cost / exact.cost - 1:.2%}",
                "Least gauge, exact": f"{exact.separation:.4f}",
                "Least gauge, gradient": f"{descended.separation:.4f}",
            }
        )
    publish("separating", rows)


if __name__ == "__main__":
    main()
