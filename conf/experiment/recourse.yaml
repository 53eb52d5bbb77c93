# @package _global_
# Not anti-windup: a two-stage linear program with recourse.
problem: pipeline.examples.recourse
