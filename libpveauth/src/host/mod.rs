//! This node's PAM, NSS and sshd configuration.
