"""The plants of simulator.py, as a user would describe them to zonojax."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from helpers import box
from simulator import ACTUATOR, EARLIER, SENSOR

import zonojax as zj

# How far an input may be from its rest, in plain units.
REACH = 5
TIE = zj.Interval(3700.0, 410.0)


def first_gain(ends, size):
    first = np.arange(size) == 0
    return zj.Interval(np.where(first, np.mean(ends), 1), first * np.ptp(ends) / 2)


def _bounds(true):
    kind = true.kind
    bounds = {
        "E": true.in_units("E", true.E),
        "disturbance": box([true.w], [true.w0]),
        "noise": box(true.v * true.y_unit),
        "initial_set": box(true.x0 * true.x_unit),
        "operating_input": true.u0 * true.u_unit,
    }
    if kind.has("controller") or kind.has("limits"):
        bounds["inputs"] = box(REACH * true.u_unit, true.u0 * true.u_unit)
    if kind.has("scheduling"):
        names = "ABCD" if kind.has("feedthrough") else "ABC"
        terms = {name: [true.in_units(name, true.terms[name])] for name in names}
        bounds["scheduling"] = zj.Scheduling([-1], [1], [0.1], **terms)
    if kind.has("tolerances"):
        bounds["steady"] = True
    if kind.has("delays"):
        bounds |= {"input_delay": true.input_delay, "output_delay": true.output_delay}
        bounds["earlier_inputs"] = box(EARLIER * true.u_unit, true.u0 * true.u_unit)
    if kind.has("rounded"):
        bounds["resolution"] = true.resolution * true.y_unit
    if kind.has("slow"):
        bounds["read_every"] = true.read_every
    if kind.has("lossy"):
        bounds["lost"] = 0.3
    return bounds


def _with_matrices(true):
    units = true.in_units
    matrices = {name: units(name, getattr(true, name)) for name in "ABCD"}
    if true.kind.has("intervals"):
        matrices = {k: zj.Interval(own, units(k, true.radii[k])) for k, own in matrices.items()}
    if not true.kind.has("feedthrough"):
        matrices["D"] = None
    bounds = _bounds(true) | {"operating_output": true.y0 * true.y_unit}
    if true.kind.has("tied"):
        names = [name for name in "ABCD" if matrices[name] is not None]
        slopes = {name: units(name, true.ties[name]) / TIE.radius for name in names}
        bounds["parameters"] = {"tie": zj.Parameter(TIE, **slopes)}
    own = {name: units(name, getattr(true, f"other_{name}")) for name in "AB"}
    if true.kind.has("ranges"):
        own = {k: zj.Interval(center, units(k, true.own_radii[k])) for k, center in own.items()}
    return zj.Plant(**matrices, **bounds), zj.Mode("matrices", **own)


def _with_equations(true):
    def usual(name, p):
        if "tie" not in p:
            return getattr(true, name)
        return getattr(true, name) + (p["tie"] - TIE.center) / TIE.radius * true.ties[name]

    def moves(x, u, p):
        A = usual("A", p) + p["change"] * (true.other_A - true.A)
        B = usual("B", p) + p["change"] * (true.other_B - true.B)
        return true.x_unit * (A @ (x / true.x_unit) + B @ (u / true.u_unit - true.u0))

    def outputs(x, u, p):
        x = x / true.x_unit
        y = usual("C", p) @ x + true.y0 + 0.1 * jnp.tanh(x[0])
        if true.kind.has("feedthrough"):
            y = y + usual("D", p) @ (u / true.u_unit - true.u0)
        return true.y_unit * y

    dynamics = {"next": moves}
    if true.kind.has("continuous"):
        dynamics = {"rates": moves, "sample_time": true.step}
    parameters = {"change": 0} | ({"tie": TIE} if true.kind.has("tied") else {})
    plant = zj.nonlinear_plant(outputs=outputs, parameters=parameters, **dynamics, **_bounds(true))
    return plant, zj.Mode("matrices", parameters={"change": 1})


def controller_of(true):
    """A gentle PI controller, from the plant's gain at rest."""
    rates = true.A if true.kind.has("continuous") else true.A - np.eye(len(true.A))
    inverse = np.linalg.pinv(-true.C @ np.linalg.solve(rates, true.B), rcond=0.1)
    gain = true.u_unit[:, None] * inverse / true.y_unit
    # An integrator on more outputs than inputs could not settle.
    return zj.Controller(kp=0.1 * gain, ki=0.02 * gain if len(true.C) == 1 else None)


def study_of(true, **settings):
    kind, units = true.kind, true.in_units
    plant, changed = _with_equations(true) if kind.has("equations") else _with_matrices(true)
    signal = zj.Signal(box([0.2], [1]), units("E", true.fault_E), units("F", true.fault_F))
    faults = [
        zj.Mode("actuator", actuator_gain=first_gain(ACTUATOR, kind.inputs)),
        zj.Mode("sensor", sensor_gain=first_gain(SENSOR, kind.outputs)),
        zj.Mode("signal", fault=signal),
        changed,
    ]
    course = {
        "steady": kind.has("steady"),
        "profile": {"lasts": 3} if kind.has("profile") else None,
    }
    modes = [zj.Mode("healthy"), *(dataclasses.replace(fault, **course) for fault in faults)]
    if kind.has("continuous") and not kind.has("equations"):
        plant, modes = zj.discretise(plant, modes, true.step)
    log = {"time": "t", "sample_time": true.step}
    # One size of sets for all plants of a kind lets them share their compiled code.
    return zj.Study(plant, modes, log=log, **{"max_generators": 400} | settings)
