# Neal (1999): a worker keeps the job, tries another in the same career, or starts over.
# The wage is the career's worth plus the job's.

model:
  name: custom
  beta: 0.95
  parameters: {best: 5, points: 50}
  states:
    career: {min: 0, max: best, size: points, bounded: true}
    job: {min: 0, max: best, size: points, bounded: true}
  actions:
    move: [stay, new_job, new_life]
  noise:
    career_draw: {min: 0, max: best, size: points}
    job_draw: {min: 0, max: best, size: points}
  reward: next_career + next_job
  next:
    career: career_draw if move == new_life else career
    job: job if move == stay else job_draw
