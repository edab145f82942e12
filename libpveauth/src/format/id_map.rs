//! pveauth-ids.cfg: the uid or gid given to each name.
