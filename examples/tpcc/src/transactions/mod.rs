//! The five transactions. Each type holds its input, drawn once so that a retry repeats it.

mod customer;
mod delivery;
mod new_order;
mod order_status;
mod payment;
mod receipt;
mod stock_level;

pub(crate) use delivery::Delivery;
pub(crate) use new_order::NewOrder;
pub(crate) use order_status::OrderStatus;
pub(crate) use payment::Payment;
pub(crate) use stock_level::StockLevel;

pub use receipt::Receipt;

use crate::{keys::DistrictId, rows::DISTRICTS, schema::random::Random};

fn any_district(random: &mut Random, warehouse: u16) -> DistrictId {
    DistrictId { warehouse, number: random.within(1..=DISTRICTS as u8) }
}
