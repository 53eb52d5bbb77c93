"""Sample, design, validate, verify: the stages that join the layers below."""
