//! How Payment and Order-Status choose their customer.

use crate::{
    Error, Result, Table, Transaction,
    keys::{self, DistrictId},
    schema::random::Random,
    store::for_each,
};

pub(super) enum CustomerChoice {
    Number(u16),
    LastName([u8; 16]),
}

impl CustomerChoice {
    pub(super) fn draw(random: &mut Random) -> Self {
        if random.percent(60) {
            Self::LastName(random.last_name_to_find())
        } else {
            Self::Number(random.customer())
        }
    }

    /// The customer's number. Of several namesakes, it is the middle one by first name.
    pub(super) async fn find(&self, tx: &mut impl Transaction, id: DistrictId) -> Result<u16> {
        const INDEX: Table = Table::CustomerByName;
        let prefix = match *self {
            Self::Number(customer) => return Ok(customer),
            Self::LastName(last) => id.key().then(last),
        };
        let mut namesakes = Vec::with_capacity(64);
        for_each(tx, INDEX, prefix.extensions(), |key, _| {
            namesakes.push(u16::from_be_bytes(keys::suffix(INDEX, key)?));
            Ok(())
        })
        .await?;
        match namesakes.len() {
            0 => Err(Error::MissingRow(INDEX, prefix)),
            count => Ok(namesakes[(count - 1) / 2]),
        }
    }
}
