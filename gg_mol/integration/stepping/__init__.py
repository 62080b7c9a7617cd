"""What our methods share. To see how a step is accepted, start at `control.try_step`.

A method supplies a `step.MethodStep`, made of `newton`, `linearization` and `dense_output`.
`steppers` runs it one step at a time from Python, and `batch` many at a time in compiled code.
"""
