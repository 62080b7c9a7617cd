"""What our methods share. To see how a step is accepted, start at `control.try_step`.

A method supplies a `step.MethodStep`, made of the parts in `step` and `newton`.
`steppers` runs it one step at a time from Python, and `batch` many at a time in compiled code.
"""
