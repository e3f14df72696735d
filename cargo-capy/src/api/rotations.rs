//! The routes that rotate keys, hand them over, and repair a chain.

use capy_core::wire::{
    DeviceProof, Handed, KeptRotation, KeyHolders, Receipt, Renewal, Repair, Rotation, Wrapped,
};
use capy_core::{OrgId, Sealed, WrappedKeyring};

use super::Client;
use crate::error::Result;

impl Client {
    pub(crate) fn rotate(&self, org: &OrgId, rotation: &Rotation) -> Result<()> {
        self.tell(&format!("/orgs/{org}/rotation"), rotation)
    }

    pub(crate) fn rotate_and_hand_over(&self, org: &OrgId, rotation: &KeptRotation) -> Result<()> {
        self.tell(&format!("/orgs/{org}/hand-overs"), rotation)
    }

    pub(crate) fn hand_overs(&self, org: &OrgId, key: &WrappedKeyring) -> Result<Handed> {
        let proof = DeviceProof { outer: key.outer.clone() };
        self.post(&format!("/orgs/{org}/devices/{}/hand-overs", key.device), &proof)
    }

    /// The next `key.enc` of the same device.
    pub(crate) fn renew(
        &self,
        org: &OrgId,
        key: &WrappedKeyring,
        inner: Sealed,
    ) -> Result<WrappedKeyring> {
        let renewal = Renewal { outer: key.outer.clone(), inner };
        let Wrapped { outer, .. } =
            self.post(&format!("/orgs/{org}/devices/{}/wrap", key.device), &renewal)?;
        Ok(WrappedKeyring { device: key.device.clone(), outer })
    }

    pub(crate) fn receipt(&self, org: &OrgId, key: &WrappedKeyring, rotation: i64) -> Result<()> {
        let receipt = Receipt { outer: key.outer.clone(), rotation };
        self.tell(&format!("/orgs/{org}/devices/{}/receipt", key.device), &receipt)
    }

    /// It takes an admin. Any server that has this route has all the others here.
    pub(crate) fn key_holders(&self, org: &OrgId) -> Result<KeyHolders> {
        self.since_upgrade(self.get(&format!("/orgs/{org}/key-holders")))
    }

    pub(crate) fn repair(&self, org: &OrgId, repair: &Repair) -> Result<()> {
        self.tell(&format!("/orgs/{org}/repairs"), repair)
    }
}
