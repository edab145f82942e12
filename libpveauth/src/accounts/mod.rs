//! Linux accounts for Proxmox users: their ids, and the snapshot that NSS reads.
