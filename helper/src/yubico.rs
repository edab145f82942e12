pub const JOBS: &[crate::job::Handler] = &[];
